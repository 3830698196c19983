server:
  adress: 0.0.0.0
beans:
  aa:
    lazy: true
