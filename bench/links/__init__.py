"""Training over slow links, beside dense FedAvg on the same links."""
