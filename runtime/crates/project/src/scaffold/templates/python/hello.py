from wit_world import exports
from wit_world.exports.hello import Greeting


class Hello(exports.Hello):
    def home(self, name: str) -> Greeting:
        return self.greet(name)

    def greet(self, name: str) -> Greeting:
        return Greeting(message=f"Hello, {name}!")
