app.config.import: b.properties
