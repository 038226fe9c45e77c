issuer: http://dex.localhost:5556
web: {http: "0.0.0.0:5556"}
storage: {type: memory}
oauth2: {skipApprovalScreen: true}
staticClients:
  - id: sidegate
    name: Grafana
    secretEnv: CLIENT_SECRET
    redirectURIs: ["http://localhost:4180/login/generic_oauth"]
# Demo accounts, whose password is "password". Replace them with a connector.
enablePasswordDB: true
staticPasswords:
  - {email: admin@example.com, username: Demo admin, userID: demo-admin, hash: &hash "$2a$10$9EnG97nhd41UYkgIxr/eweMpRsXKTgRFQHws1L8N6dSpuQmtG4/W2"}
  - {email: viewer@example.com, username: Demo viewer, userID: demo-viewer, hash: *hash}
