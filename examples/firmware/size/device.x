/* The bootloader enables no interrupt, and so names no handler. */
