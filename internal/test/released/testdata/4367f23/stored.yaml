url: https://app.example.org
keys: sealer.keys
providers:
  - oidc: {issuer: "https://127.0.0.1:9001", client_id: app}
after_logout: https://www.example.org/goodbye
allow: all
upstream: {backends: "http://127.0.0.1:3000", cookies: {keep: "*"}}
session:
  disable_recovery: true
  idle_timeout: off
  address: {disabled: true}
  cookie: {same_site: none, partitioned: true}
  index: {disabled: true}
  storage: {store: {file: share.urls}, reread: always}
private: {listen: "127.0.0.1:9090", admin_token: {env: ADMIN_TOKEN}}
log: {level: error}
stop: {drain: off}
