"""Accuracy against bytes, through nodes and beside dense FedAvg. See docs/train/accuracy.md."""
