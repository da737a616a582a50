"""Models of several outcomes: vector autoregressions and dynamic factors."""
