/* The envelope of tokens and results (RFC 9052). */
#include "avow_private.h"

#define ES256 PSA_ALG_ECDSA(PSA_ALG_SHA_256)

bool avow_cose_enter(avow_bytes_t *input) {
    uint32_t argument;
    int type;
    do {
        type = avow_cbor_head(input, &argument);
    } while (type == AVOW_TAG);
    return type == AVOW_ARRAY && argument == 4;
}

psa_status_t avow_import_verifier_key(const uint8_t point[AVOW_VERIFIER_KEY_SIZE], psa_key_id_t *key) {
    psa_key_attributes_t attributes = psa_key_attributes_init();
    psa_set_key_type(&attributes, PSA_KEY_TYPE_ECC_PUBLIC_KEY(PSA_ECC_FAMILY_SECP_R1));
    psa_set_key_usage_flags(&attributes, PSA_KEY_USAGE_VERIFY_HASH);
    psa_set_key_algorithm(&attributes, ES256);
    return psa_import_key(&attributes, point, AVOW_VERIFIER_KEY_SIZE, key);
}

psa_status_t avow_cose_verify(psa_key_id_t key, avow_bytes_t *message) {
    /* What is signed is an array: a context, the protected header that names ES256, an empty string, and the payload.
     */
    static const char START[] = "\x84\x6aSignature1\x43\xa1\x01\x26\x40";
    avow_bytes_t rest = *message;
    if (!avow_cose_enter(&rest) || !avow_cbor_string(&rest, AVOW_BYTES, message) ||
        !avow_is_text(message, "\xa1\x01\x26") || !avow_cbor_skip(&rest)) {
        return PSA_ERROR_INVALID_ARGUMENT;
    }
    const uint8_t *encoded_payload = rest.data;
    if (!avow_cbor_string(&rest, AVOW_BYTES, message) || !avow_cbor_string(&rest, AVOW_BYTES, &rest)) {
        return PSA_ERROR_INVALID_ARGUMENT;
    }

    psa_hash_operation_t hash = psa_hash_operation_init();
    uint8_t digest[32];
    size_t size = 0;
    psa_status_t status = psa_hash_setup(&hash, PSA_ALG_SHA_256);
    if (status == PSA_SUCCESS) {
        status = psa_hash_update(&hash, (const uint8_t *)START, sizeof START - 1);
    }
    if (status == PSA_SUCCESS) {
        status = psa_hash_update(&hash, encoded_payload, (size_t)(message->data + message->size - encoded_payload));
    }
    if (status == PSA_SUCCESS) {
        status = psa_hash_finish(&hash, digest, sizeof digest, &size);
    }
    if (status != PSA_SUCCESS) {
        psa_hash_abort(&hash);
        return status;
    }
    return psa_verify_hash(key, ES256, digest, size, rest.data, rest.size);
}
