"""The diffusion of new products: Kolsarici and Vakratsas (2015)."""
