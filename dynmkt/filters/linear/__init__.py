"""The steps of the Kalman and minimax filters, and the passes of their smoothers."""
