/* Gets a token from the platform, and reads back the few claims that the protocol needs. */
#include <string.h>

#include <psa/initial_attestation.h>

#include "avow_private.h"

/* The claims' keys in RFC 9783, and in PSA_IOT_PROFILE_1. */
enum { NONCE = 10, INSTANCE_ID = 256, PROFILE = 265, LEGACY_NONCE = -75008, LEGACY_INSTANCE_ID = -75009 };
enum { FORMAT_PSA = 10003, FORMAT_PSA_LEGACY = 10004, FORMAT_EAT = 263 };

const char avow_bound_label[] = "Avow bound challenge, version 1.";

static bool claim(const avow_buffer_t *token, int32_t label, int type, avow_bytes_t *value) {
    value->data = token->buffer;
    value->size = token->size;
    /* The payload follows the two headers. */
    if (!avow_cose_enter(value) || !avow_cbor_string(value, AVOW_BYTES, &(avow_bytes_t){0}) || !avow_cbor_skip(value)) {
        return false;
    }
    return avow_cbor_string(value, AVOW_BYTES, value) && avow_cbor_find(value, label) &&
           avow_cbor_string(value, type, value);
}

bool avow_token_nonce(const avow_buffer_t *token, avow_bytes_t *nonce) {
    return claim(token, NONCE, AVOW_BYTES, nonce) || claim(token, LEGACY_NONCE, AVOW_BYTES, nonce);
}

bool avow_token_instance_id(const avow_buffer_t *token, avow_bytes_t *instance_id) {
    return claim(token, INSTANCE_ID, AVOW_BYTES, instance_id) ||
           claim(token, LEGACY_INSTANCE_ID, AVOW_BYTES, instance_id);
}

int32_t avow_token_content_format(const avow_buffer_t *token) {
    avow_bytes_t value;
    if (claim(token, PROFILE, AVOW_TEXT, &value) && avow_is_text(&value, "tag:psacertified.org,2023:psa#tfm")) {
        return FORMAT_PSA;
    }
    return claim(token, LEGACY_NONCE, AVOW_BYTES, &value) ? FORMAT_PSA_LEGACY : FORMAT_EAT;
}

bool avow_token_has_nonce(const avow_buffer_t *token, const avow_bytes_t *nonce) {
    avow_bytes_t own;
    return avow_token_nonce(token, &own) && own.size == nonce->size && memcmp(own.data, nonce->data, own.size) == 0;
}

psa_status_t avow_token_make(avow_buffer_t *token, const avow_bytes_t *challenge) {
    psa_status_t status =
        psa_initial_attest_get_token(challenge->data, challenge->size, token->buffer, token->capacity, &token->size);
    if (status == PSA_SUCCESS && (token->size > token->capacity || !avow_token_has_nonce(token, challenge))) {
        status = PSA_ERROR_NOT_SUPPORTED;
    }
    if (status != PSA_SUCCESS) {
        token->size = 0;
    }
    return status;
}

bool avow_is_nonce_size(size_t size) {
    return size == 32 || size == 48 || size == 64;
}

bool avow_is_bound(const avow_bytes_t *challenge) {
    const size_t size = sizeof avow_bound_label - 1;
    return challenge->size >= size && memcmp(challenge->data, avow_bound_label, size) == 0;
}
