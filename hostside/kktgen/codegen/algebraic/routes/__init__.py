"""The float32 code that finds and assesses the candidates of a sub-variety."""
