# The gateway of `reseal serve --demo`.
url: PUBLIC
upstream: BACKEND
allow: all

providers:
  - oidc:
      issuer: PROVIDER
      client_id: demo
      levels: {password: 1, second-factor: 2}

routes:
  - {path: /, exact: true, public: true}
  - {path: /admin, allow: mail=admin@example.org}
  - {path: /payroll, level: 2}
  - {path: /api, pass_token: true}

session:
  application: gateway-demo
