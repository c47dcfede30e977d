url: http://app.internal:8080
providers:
  - oidc: {issuer: "http://127.0.0.1:9001", client_id: app}
allow: groups=staff
session:
  persisted_attributes: [mail, groups]
  cookie: {plain_http: true, domain: app.internal}
  index: {max_per_subject: 50}
  storage: {store: {url: "sqlite:reseal.db"}}
log: {level: info}
