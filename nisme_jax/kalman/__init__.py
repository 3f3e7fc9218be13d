"""The Kalman core. It knows no decision rule."""
