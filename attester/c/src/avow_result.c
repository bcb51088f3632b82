/* Reads a signed result: an EAR with one appraisal. */
#include <string.h>

#include "avow_private.h"

enum { EXPIRES = 4, ISSUED_AT = 6, NONCE = 10, SUBMODULES = 266, STATUS = 1000, REMARKS = 1006, REMARKS_2023 = -70001 };
enum { TIER_AFFIRMING = 2, TIER_WARNING = 32 };

/* Returns UINT32_MAX if the map has no such number. */
static uint32_t number_in(const avow_bytes_t *map, int32_t label) {
    avow_bytes_t value = *map;
    uint32_t number;
    return avow_cbor_find(&value, label) && avow_cbor_head(&value, &number) == AVOW_UNSIGNED ? number : UINT32_MAX;
}

/* Moves from the claims to their one appraisal. Its key is the operator's name for the device, which we do not know. */
static bool enter_appraisal(avow_bytes_t *claims) {
    uint32_t entries;
    return avow_cbor_find(claims, SUBMODULES) && avow_cbor_head(claims, &entries) == AVOW_MAP && entries == 1 &&
           avow_cbor_skip(claims);
}

static bool read_remark(const avow_bytes_t *appraisal, const char *name, avow_bytes_t *text) {
    *text = *appraisal;
    if (!avow_cbor_find(text, REMARKS)) {
        *text = *appraisal;
        if (!avow_cbor_find(text, REMARKS_2023)) {
            return false;
        }
    }
    return avow_cbor_find_text(text, name) && avow_cbor_string(text, AVOW_TEXT, text);
}

static bool is_hex_of(const avow_bytes_t *text, const avow_bytes_t *bytes) {
    bool is_same = text->size == 2 * bytes->size;
    for (size_t index = 0; is_same && index < bytes->size; index++) {
        char digits[3];
        avow_to_hex(bytes->data + index, 1, digits);
        is_same = memcmp(text->data + 2 * index, digits, 2) == 0;
    }
    return is_same;
}

psa_status_t avow_check_result(psa_key_id_t verifier_key, const avow_buffer_t *token, const avow_bytes_t *message,
                               avow_result_t *result) {
    avow_bytes_t claims = *message;
    *result = (avow_result_t){AVOW_UNTRUSTED, 0, 0};
    const psa_status_t status = avow_cose_verify(verifier_key, &claims);
    if (status != PSA_SUCCESS) {
        return status;
    }
    const uint32_t issued_at = number_in(&claims, ISSUED_AT);
    const uint32_t expires = number_in(&claims, EXPIRES);
    avow_bytes_t found = claims;
    if (expires == UINT32_MAX || expires < issued_at || !enter_appraisal(&claims)) {
        return PSA_ERROR_INVALID_ARGUMENT;
    }
    if (!avow_cbor_find(&found, NONCE) || !avow_cbor_string(&found, AVOW_BYTES, &found) ||
        !avow_token_has_nonce(token, &found)) {
        return PSA_ERROR_NOT_PERMITTED;
    }
    const uint32_t tier = number_in(&claims, STATUS);
    /* The verifier gives the token's ID apart only if the device is enrolled under another. */
    const bool is_named =
        read_remark(&claims, "token_instance_id", &found) || read_remark(&claims, "instance_id", &found);
    avow_bytes_t *own_id = &claims; /* The claims have been read, and stack is scarce. */
    if (!is_named || !avow_token_instance_id(token, own_id) || !is_hex_of(&found, own_id)) {
        return PSA_ERROR_NOT_PERMITTED;
    }
    if (tier == TIER_AFFIRMING) {
        result->status = AVOW_TRUSTED;
    } else if (tier == TIER_WARNING) {
        result->status = AVOW_WARNING;
    }
    result->lifetime_seconds = expires - issued_at;
    result->issued_at = issued_at;
    return PSA_SUCCESS;
}
