"""The two commands. They import nothing scientific until their arguments are accepted."""
