word: tea
