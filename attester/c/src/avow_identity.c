/* What an operator needs to enrol the device. */
#include "avow_private.h"

/* It reads each byte before it writes that byte's digits, so `bytes` may be the second half of `text`. */
void avow_to_hex(const uint8_t *bytes, size_t size, char *text) {
    static const char DIGITS[] = "0123456789abcdef";
    for (size_t index = 0; index < size; index++) {
        const uint8_t byte = bytes[index];
        *text++ = DIGITS[byte >> 4];
        *text++ = DIGITS[byte & 15];
    }
    *text = '\0';
}

psa_status_t avow_identify(uint8_t *buffer, size_t capacity, avow_identity_t *identity) {
    static const uint8_t ZEROS[32] = {0};
    static const avow_bytes_t CHALLENGE = {ZEROS, sizeof ZEROS};
    avow_buffer_t token = {buffer, capacity, 0};
    const psa_status_t status = avow_token_make(&token, &CHALLENGE);
    if (status != PSA_SUCCESS) {
        return status;
    }
    if (!avow_token_instance_id(&token, &identity->instance_id)) {
        return PSA_ERROR_NOT_SUPPORTED;
    }
    identity->token.data = buffer;
    identity->token.size = token.size;
    const size_t most = AVOW_DTLS_IDENTITY_SIZE / 2;
    const size_t size = identity->instance_id.size;
    avow_to_hex(identity->instance_id.data, size < most ? size : most, identity->dtls_identity);
    return PSA_SUCCESS;
}

psa_status_t avow_public_key(psa_key_id_t attestation_key, char *text, size_t capacity) {
    if (capacity < 3) {
        return PSA_ERROR_BUFFER_TOO_SMALL;
    }
    const size_t room = (capacity - 1) / 2;
    uint8_t *point = (uint8_t *)text + capacity - room;
    size_t size = 0;
    const psa_status_t status = psa_export_public_key(attestation_key, point, room, &size);
    avow_to_hex(point, status == PSA_SUCCESS ? size : 0, text);
    return status;
}
