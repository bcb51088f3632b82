/* An LM3S6965 has more. The firmware gets what a class 1 device of RFC 7228 can spare: 64 KiB and 10 KiB. */
MEMORY
{
  FLASH : ORIGIN = 0x00000000, LENGTH = 63K
  /* Each device has its own key, so that page is not measured. */
  KEY   : ORIGIN = 0x0000fc00, LENGTH = 1K
  /* The stack comes first, so that an overflow faults and overwrites nothing. */
  STACK : ORIGIN = 0x20000000, LENGTH = 6400
  RAM   : ORIGIN = ORIGIN(STACK) + LENGTH(STACK), LENGTH = 10K - LENGTH(STACK)
}

_stack_end = ORIGIN(STACK);
_stack_start = ORIGIN(STACK) + LENGTH(STACK);
_measured_start = ORIGIN(FLASH);
_measured_end = ORIGIN(FLASH) + LENGTH(FLASH);
_key_page = ORIGIN(KEY);
