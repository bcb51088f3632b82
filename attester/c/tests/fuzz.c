/* The input is a result, and a token too. Every signature passes, so that the parsers see all of it. */
#include <stdlib.h>
#include <string.h>

#include <psa/initial_attestation.h>

#include "avow.h"

/* A token with the nonce 01 02 and the instance ID 0a. */
static uint8_t own[] = "\xd2\x84\x40\xa0\x4a\xa2\x0a\x42\x01\x02\x19\x01\x00\x41\x0a\x40";
static avow_bytes_t input;
static bool was_verified;

/* Reads each byte, so that the sanitizer sees a pointer that is out of bounds. */
static void touch(const uint8_t *bytes, size_t size) {
    for (size_t index = 0; index < size; index++) {
        (void)((const volatile uint8_t *)bytes)[index];
    }
}

psa_status_t psa_hash_update(psa_hash_operation_t *operation, const uint8_t *bytes, size_t size) {
    (void)operation;
    touch(bytes, size);
    return PSA_SUCCESS;
}

psa_status_t psa_verify_hash(psa_key_id_t key, psa_algorithm_t algorithm, const uint8_t *hash, size_t hash_size,
                             const uint8_t *signature, size_t signature_size) {
    (void)key, (void)algorithm;
    touch(hash, hash_size);
    touch(signature, signature_size);
    was_verified = true;
    return PSA_SUCCESS;
}

psa_status_t psa_initial_attest_get_token(const uint8_t *challenge, size_t challenge_size, uint8_t *token,
                                          size_t capacity, size_t *token_size) {
    (void)challenge, (void)challenge_size;
    memcpy(token, input.data, capacity);
    *token_size = capacity;
    return PSA_SUCCESS;
}

static bool contains(const char *text, size_t size) {
    for (size_t offset = 0; offset + size <= input.size; offset++) {
        if (memcmp(input.data + offset, text, size) == 0) {
            return true;
        }
    }
    return false;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    input = (avow_bytes_t){data, size};
    was_verified = false;
    const avow_buffer_t token = {own, sizeof own, sizeof own - 1};
    avow_result_t result;
    const psa_status_t status = avow_check_result(0, &token, &input, &result);
    const bool answers_token =
        was_verified && contains("\x01\x02", 2) && contains("0a", 2) && contains("instance_id", 11);
    if (status == PSA_SUCCESS ? !answers_token : result.status != AVOW_UNTRUSTED) {
        abort();
    }

    /* No key is there, so nothing sealed can be opened. */
    uint8_t point[AVOW_VERIFIER_KEY_SIZE];
    avow_call_t call = {.challenge = "Avow bound challenge, version 1."};
    avow_membership_t membership;
    if (avow_enrol_answer(&call, 0, &input, &membership) == PSA_SUCCESS ||
        (avow_follow_key(0, &input, point) == PSA_SUCCESS && !contains((const char *)point, sizeof point))) {
        abort();
    }

    call = (avow_call_t){.challenge = "Avow bound challenge, version 1."};
    if (avow_secret_answer(&call, 0, &input, point, sizeof point, &(size_t){0}) == PSA_SUCCESS) {
        abort();
    }
    call = (avow_call_t){.challenge = "Avow bound challenge, version 1."};
    avow_certificate_t certificate;
    if (avow_certificate_answer(&call, 0, &input, &certificate) == PSA_SUCCESS) {
        touch(certificate.chain.data, certificate.chain.size);
    }

    uint8_t *buffer = malloc(size + (size == 0));
    avow_identity_t identity;
    if (avow_identify(buffer, size, &identity) == PSA_SUCCESS) {
        touch(identity.instance_id.data, identity.instance_id.size);
    }
    free(buffer);
    return 0;
}
