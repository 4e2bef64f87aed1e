"""The numerics, on plain tensors: a torch reference, a tuned CPU back end and Triton. `select` picks among them."""
