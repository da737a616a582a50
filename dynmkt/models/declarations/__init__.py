"""What a model declares and reads: parameters, states, priors, columns and inputs."""
