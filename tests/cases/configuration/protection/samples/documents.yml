shop.mail: pretend
---
spring.config.activate.on-profile: prod
shop.mail: real
---
spring:
  profiles: [stage]
---
app.config.activate.on-cloud-platform: kubernetes
---
spring.config.activate.on-profile: dev
app.config.activate.on-profile: dev
