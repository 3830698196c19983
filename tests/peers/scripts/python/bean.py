"""The same routes as the FastAPI application has."""

from wit_world import exports
from wit_world.exports.controller import Greeting, User


class Controller(exports.Controller):
    def json(self) -> Greeting:
        return Greeting(message="Hello, world!")

    def users(self, count: int) -> list[User]:
        return [User(id=n, name=f"User {n}", email=f"user{n}@example.com", active=n % 2 == 0) for n in range(count)]
