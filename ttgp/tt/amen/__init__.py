"""The alternating minimal energy method (Dolgov and Savostyanov, 2014)."""
