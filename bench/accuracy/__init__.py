"""Accuracy against bytes, through real nodes and beside dense FedAvg. See docs/accuracy.md."""
