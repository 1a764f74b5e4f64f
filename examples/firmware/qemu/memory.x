/* QEMU's mps2-an385 and mps2-an386 */
MEMORY
{
  FLASH : ORIGIN = 0x00000000, LENGTH = 4M
  RAM   : ORIGIN = 0x20000000, LENGTH = 4M
}

/* The boards' PSRAM, where qemu-rtt loads the chip's image. */
CHIP_IMAGE = 0x21000000;
