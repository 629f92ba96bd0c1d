"""Where and how kernels run: precision, devices, hosts and the compile cache.

A *kernel* is a pure function that JAX compiles. Its leading arguments are *static*: hashable values
that are fixed at compilation. A *batch* is the arrays of one call, and a *host* is one process of a
run that several machines may share. Nothing here knows of insurance.

    devices       finds the devices that were asked for, and one that has float64
    precision     runs a function in float64 inside a float32 program
    placement     runs a kernel on rows of policies, split between devices
    batches       runs many batches of one shape, at once or inside a traced program
    executables   compiles each kernel once
    cache         looks after the folder where compiled kernels are stored
    hosts         checks that all hosts were given the same work
    process       makes the process-wide settings of the command
"""
