listen: 127.0.0.1:8443
url: https://app.example.org
keys: sealer.keys
share:
  - {env: BACK_END}
  - {file: share.urls}
  - {url: "redis://127.0.0.1:6379/1"}
  - gossip://127.0.0.1:7946
trusted_proxies: [10.0.0.0/8, "2001:db8::/32"]
tls: {certificate: cert.pem, key: key.pem, client_ca: cert.pem}

providers:
  - name: staff
    title: Staff
    mail_domains: [example.org, example.net]
    attributes: {groups: [realm_access.roles, groups], display: name}
    oidc:
      issuer: https://127.0.0.1:9001
      client_id: app
      client_secret: {env: CLIENT_SECRET}
      secret_in_body: true
      scopes: [email, profile, offline_access]
      parameters: {access_type: offline}
      form_post: true
      user_info: yes
      levels: {"urn:example:password": 1, "urn:example:mfa": 2}
      front_channel_logout: on
      back_channel:
        client_id: app
        trusted_audiences: [api]
        algorithms: [RS256, ES256]
        require_type: true
        require_expiry: true
        max_age: 5m
        clock_skew: off
        max_tokens: 50_000
  - name: partners
    oidc: {issuer: "https://127.0.0.1:9002", client_id: app, client_secret: {file: client.secret}, scopes: []}
  - name: bank
    oidc: {issuer: "https://127.0.0.1:9003", client_id: app, private_key: key.pem, key_id: one, key_audience: "https://127.0.0.1:9003"}
  - name: campus
    saml:
      metadata_url: https://127.0.0.1:9004/metadata
      entity_id: https://idp.campus.example/idp
      subject_attribute: urn:oasis:names:tc:SAML:attribute:subject-id
      name_id_format: urn:oasis:names:tc:SAML:2.0:nameid-format:transient
      levels: {"https://refeds.org/profile/mfa": 2}
      allow_idp_initiated: true
      logout_binding: urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST
  - name: library
    saml: {metadata_file: idp.xml}
saml: {entity_id: "urn:example:app", certificate: cert.pem, key: key.pem}
after_logout: /goodbye
replay_forms: true
forget_id_token: true
bind_device: true

headers:
  X-Forwarded-User: preferred_username
  X-Forwarded-Groups: off
  X-Subject: subject
  X-Issuer: issuer
  X-Provider: provider
  X-Domain: domain

allow:
  - domain=example.org
  - {mail: [ada@example.org, zoe@example.net]}
  - {email: max@example.org}
  - {provider: campus, subject: user1@campus.example}
  - {issuer: "https://127.0.0.1:9002", groups: [faculty, library]}
level: 1
authn_contexts: ["urn:example:password", "urn:example:mfa"]
max_age: 8h
idle_timeout: 25m
lower_timeout: true
device: true
pass_token: true
passive: false
upstream: &application
  backends: ["https://127.0.0.1:3001", "https://127.0.0.1:3002"]
  draining: https://127.0.0.1:3003
  failover: true
  keep_host: false
  end_streams: no
  timeout: off
  ca: cert.pem
  cookies: {pass: [theme, "js_*"], anonymous: true}
  logout: {path: "/logout?all=1", method: POST, uncertain: true, timeout: 3s, queue_size: 500}

routes:
  - {path: /robots.txt, public: true, exact: true}
  - {path: /static, public: true, upstream: "http://127.0.0.1:3004"}
  - {path: /files, upstream: ["http://127.0.0.1:3005", "http://127.0.0.1:3006"]}
  - {path: /reports, upstream: *application, max_age: off, authn_contexts: []}
  - path: /admin
    allow: {provider: staff, groups: admins}
    level: 2
    authn_contexts: urn:example:mfa
    max_age: 15m
    idle_timeout: 5m
    lower_timeout: true
    device: true
    pass_token: false
  - {path: /notifications, passive: true}
  - host: wiki.example.org
    allow: all
    upstream:
      backends: https://127.0.0.1:3007
      draining: ["https://127.0.0.1:3008"]
      failover: true
      keep_host: true
      end_streams: true
      timeout: 90s
      ca: cert.pem
      cookies: {keep: JSESSIONID, anonymous: true}
      logout: {path: /logout, method: GET, uncertain: false, timeout: 1s, queue_size: 100}
  - {path: /shop, upstream: {backends: "http://127.0.0.1:3009", cookies: {pass: "*"}}}

session:
  application: intranet
  persisted_attributes: "*"
  lifetime: 12h
  idle_timeout: 30m
  refresh_interval: 20s
  clock_skew: 10s
  unreliable_networks: [198.51.100.0/24]
  address: {strict: true, ipv6_prefix: 64, header: Forwarded}
  cookie: {name: intranet, path: /, same_site: strict, budget: 7500, proxy_buffer: 16384}
  index: {exclude: [monitor], attributes: [mail, groups]}
  sharing: {max_staleness: 2m, timeout: 3s, start_timeout: 20s}
  anonymous: {lifetime: 2d, idle_timeout: 1h, remember: true, any_address: true, cache_size: 1000, cache_bytes: 4194304, stored: true}
  remember: {lifetime: 30d, idle_timeout: 7d}
  limit: {sessions: 10, end_oldest: true}
  lock_after: 15m
  step_up_grace: 5s
  cache_size: 10_000
  cache_bytes: 67108864
  cache_allowance: 10m
  max_revocations: 500000
  channel: client_certificate
  device: {proof_lifetime: 5m, roaming: true, deadline: 1m}
  storage:
    store: {env: BACK_END}
    reread: 5s
    preload: true
    write_behind: true
    queue: {size: 1000, delay: 50ms, workers: 2, retries: 3, retry_period: 2s}

private: {listen: "127.0.0.1:9090", admin_token: {file: admin.token}}
log: {level: warn, json: true, requests: true}
stop: {drain: 5s, timeout: 1m}
