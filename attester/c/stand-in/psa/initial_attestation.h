/* A STAND-IN for the header of the PSA Attestation API, for a PC. Real firmware has its platform's. */
#ifndef PSA_INITIAL_ATTESTATION_H
#define PSA_INITIAL_ATTESTATION_H

#include <psa/crypto.h>

#define PSA_INITIAL_ATTEST_MAX_TOKEN_SIZE 592

psa_status_t psa_initial_attest_get_token(const uint8_t *challenge, size_t challenge_size, uint8_t *token,
                                          size_t capacity, size_t *token_size);

#endif
