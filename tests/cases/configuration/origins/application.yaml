server.port: 8081
---
app.config.activate.on-profile: dev & !cloud
server.port: 8082
