# Run it from this folder: traefik --configFile traefik.yaml
entryPoints:
  web:
    address: ":8080"
providers:
  file:
    filename: sidegate.yaml
global:
  checkNewVersion: false
  sendAnonymousUsage: false
