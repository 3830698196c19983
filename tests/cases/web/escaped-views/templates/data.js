const text = {{ request.query.text }};
