"""Where and how kernels run: precision, devices, hosts and the compile cache."""
