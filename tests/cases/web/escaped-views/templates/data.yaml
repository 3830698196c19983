text: {{ request.query.text }}
