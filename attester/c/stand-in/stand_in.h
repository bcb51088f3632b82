/* What the example takes from a PC in place of a board. It is a STAND-IN, and no root of trust. */
#ifndef STAND_IN_H
#define STAND_IN_H

#include <psa/crypto.h>

/* Starts the cryptography, and loads the attestation key from iak.hex or makes it. Returns the key. */
psa_key_id_t stand_in_start(void);
/* Reads what a factory would have put in flash, from a file in hex. It ends the program unless there are `size` bytes.
 */
void stand_in_read(const char *file, uint8_t *bytes, size_t size);
uint32_t stand_in_milliseconds(void);
uint32_t stand_in_random(void);

#endif
