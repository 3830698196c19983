"""The Python bean's routes on FastAPI. They are `async`, so that no request passes through a pool of threads."""

from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()


class Greeting(BaseModel):
    message: str


class User(BaseModel):
    id: int
    name: str
    email: str
    active: bool


@app.get("/json")
async def json() -> Greeting:
    return Greeting(message="Hello, world!")


@app.get("/users/{count}")
async def users(count: int) -> list[User]:
    return [User(id=n, name=f"User {n}", email=f"user{n}@example.com", active=n % 2 == 0) for n in range(count)]
