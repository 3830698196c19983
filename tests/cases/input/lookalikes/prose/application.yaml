prose:
  french: « Bonjour ! »
  label: Prix : 5 €
  quoted: "“x”"
  opening: “Oh” is a word
  chinese: 注意：你好
  l’eau: water
  block: |
     a: b
