"""The experiments of Dvorkin, Fioretto, Van Hentenryck, Pinson and Kazempour, done again."""
