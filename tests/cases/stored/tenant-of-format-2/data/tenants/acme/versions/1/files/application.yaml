word: thé
