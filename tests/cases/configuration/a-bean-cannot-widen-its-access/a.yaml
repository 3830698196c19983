file: owner.wasm
memory: 1GiB
shop.currency: USD
a.price: 5 ${shop.currency}
beans.a.allow.env: HOME
---
app.config.activate.on-profile: prying
a.loot: ${db.password}
