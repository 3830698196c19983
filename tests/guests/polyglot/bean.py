"""The Python bean. It knows nothing of wasmboot."""

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.statistics import Summary


class Statistics(exports.Statistics):
    def summarise(self, words):
        if not words:
            raise Err("Python got no words")
        mean = sum(map(len, words)) / len(words)
        return Summary(count=len(words), mean=mean, longest=max(words, key=len))
