"""The parts that media are made of: adstock and saturation."""
