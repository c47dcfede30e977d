url: https://sp.example.org
shibboleth:
  config: shibboleth2.xml
  application_id: default
  backing_dir: .
  export: true
  allow_plain_http: true
providers:
  - saml: {metadata_file: idp.xml}
saml: {entity_id: "https://sp.example.org/shibboleth", certificate: cert.pem, key: key.pem}
headers: {X-Forwarded-User: eppn}
allow: all
upstream: http://127.0.0.1:3000
