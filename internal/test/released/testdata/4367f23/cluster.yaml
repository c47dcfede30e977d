url: https://app.example.org
keys: sealer.keys
trusted_proxies: [127.0.0.1]
share: {env: BACK_END}

providers:
  - name: staff
    title: Staff
    mail_domains: example.org
    attributes: {display: [nickname, name]}
    oidc:
      issuer: $ISSUER
      client_id: demo
      client_secret: {file: client.secret}
      scopes: [email, profile, offline_access]
      parameters: {access_type: offline}
      user_info: true
      levels: {password: 1, second-factor: 2}
      front_channel_logout: true
      back_channel: {require_expiry: true, max_age: 5m}
  - name: campus
    title: University
    mail_domains: campus.example
    attributes: {display: cn}
    saml:
      metadata_url: $IDP/metadata
      entity_id: $IDP/metadata
      subject_attribute: uid
saml: {entity_id: "urn:example:app", certificate: cert.pem, key: key.pem}
after_logout: /goodbye
replay_forms: true
bind_device: true

headers:
  X-Forwarded-Name: display
  X-Forwarded-Provider: provider
  X-Forwarded-Domain: domain

upstream:
  backends: [$APP/one, $APP/two, $APP/three]
  timeout: 45s
  cookies: {keep: [JSESSIONID, "app_*"]}
allow:
  - {provider: staff, domain: example.org}
  - {provider: campus, groups: [faculty, library]}

routes:
  - {path: /goodbye, public: true, exact: true}
  - {path: /admin, allow: {provider: staff, groups: staff}, level: 2, max_age: 15m}
  - {path: /api, pass_token: true}
  - {path: /api/notifications, passive: true}
  - path: /wiki
    upstream:
      backends: $APP
      cookies: {keep: "*"}
      logout: {path: /logout, method: POST}

log: {level: debug, json: true, requests: true}
stop: {timeout: 2s}

session:
  application: intranet
  lifetime: 12h
  idle_timeout: 30m
  refresh_interval: 30s
  clock_skew: 20s
  unreliable_networks: 198.51.100.0/24
  address: {ipv6_prefix: 64, header: X-Real-IP}
  cookie: {name: intranet, same_site: lax, budget: 7500, proxy_buffer: 16384}
  index: {attributes: mail}
  sharing: {timeout: 30s, start_timeout: 1m}
  remember: {lifetime: 30d, idle_timeout: 7d}
  limit: {sessions: 10, end_oldest: true}
  device: {proof_lifetime: 5m}
  cache_size: 10_000
