"""The engine that runs Markov chains. docs/method.md derives its moves."""
