"""Federated MNIST on Flower."""
