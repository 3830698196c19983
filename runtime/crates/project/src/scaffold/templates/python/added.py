from wit_world import exports


class MyName(exports.MyName):
    def describe(self) -> str:
        return "This is my-name."
