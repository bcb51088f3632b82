/* The receiver of HPKE (RFC 9180): base mode, P-256, HKDF-SHA256, AES-128-GCM, and an empty info. */
#include <string.h>

#include "avow_private.h"

#define KEM "HPKE-v1KEM\0\x10"
#define SUITE "HPKE-v1HPKE\0\x10\0\x01\0\x01"
#define TEXT(literal) ((avow_bytes_t){(const uint8_t *)(literal), sizeof(literal) - 1})

enum { SECRET_SIZE = 32, KEY_SIZE = 16, NONCE_SIZE = 12, LONGEST_LABEL = 32 };

/* The key schedule's context is the mode, and the hashes of an empty PSK ID and of an empty info. */
static const uint8_t CONTEXT[] = {0x00, 0xb8, 0x8d, 0x4e, 0x6d, 0x91, 0x75, 0x9e, 0x65, 0xe8, 0x7c, 0x47, 0x0e,
                                  0x8b, 0x91, 0x41, 0x11, 0x3e, 0x9a, 0xd5, 0xf0, 0xc8, 0xce, 0xef, 0xc1, 0xe0,
                                  0x88, 0xc8, 0x2e, 0x69, 0x80, 0x50, 0x07, 0xba, 0xcd, 0x7e, 0x6f, 0x9d, 0x31,
                                  0xc2, 0xba, 0x36, 0x6a, 0x95, 0x61, 0xbe, 0x62, 0x85, 0xbe, 0xeb, 0x0f, 0x6e,
                                  0xe7, 0x4a, 0x20, 0xce, 0x29, 0x08, 0xbc, 0xaf, 0xf2, 0x9d, 0xbe, 0x56, 0x87};

/* LabeledExtract and then LabeledExpand, which together are one HKDF. The labels include the version and the suite. */
static psa_status_t derive(avow_bytes_t salt, avow_bytes_t material, avow_bytes_t label, const avow_bytes_t context[2],
                           uint8_t *output, size_t size) {
    uint8_t info[2 + LONGEST_LABEL + 2 * AVOW_POINT_SIZE] = {0, (uint8_t)size};
    size_t length = 2;
    const avow_bytes_t parts[] = {label, context[0], context[1]};
    for (size_t index = 0; index < 3; index++) {
        memcpy(info + length, parts[index].data, parts[index].size);
        length += parts[index].size;
    }
    psa_key_derivation_operation_t operation = psa_key_derivation_operation_init();
    psa_status_t status = psa_key_derivation_setup(&operation, PSA_ALG_HKDF(PSA_ALG_SHA_256));
    const avow_bytes_t inputs[] = {salt, material, {info, length}};
    static const psa_key_derivation_step_t STEPS[] = {PSA_KEY_DERIVATION_INPUT_SALT, PSA_KEY_DERIVATION_INPUT_SECRET,
                                                      PSA_KEY_DERIVATION_INPUT_INFO};
    for (size_t index = 0; index < 3 && status == PSA_SUCCESS; index++) {
        status = psa_key_derivation_input_bytes(&operation, STEPS[index], inputs[index].data, inputs[index].size);
    }
    if (status == PSA_SUCCESS) {
        status = psa_key_derivation_output_bytes(&operation, output, size);
    }
    (void)psa_key_derivation_abort(&operation);
    return status;
}

/* A plain memset of what is not read again may be left out by the compiler. */
static void wipe(void *secret, size_t size) {
    for (volatile uint8_t *byte = secret; size > 0; size--) {
        *byte++ = 0;
    }
}

psa_status_t avow_call_open(const avow_call_t *call, const avow_bytes_t *sealed, uint8_t *plain, size_t capacity,
                            size_t *size) {
    static const char PREFIX[] = KEM "eae_prk";
    /* An empty salt is a block of zeros to HMAC, and not every platform takes an empty one. */
    static const uint8_t NO_SALT[1] = {0};
    *size = 0;
    if (sealed->size < AVOW_POINT_SIZE) {
        return PSA_ERROR_INVALID_ARGUMENT;
    }
    struct {
        uint8_t material[sizeof PREFIX - 1 + SECRET_SIZE], shared[SECRET_SIZE], key[KEY_SIZE], nonce[NONCE_SIZE];
    } secrets;
    memcpy(secrets.material, PREFIX, sizeof PREFIX - 1);
    psa_status_t status = psa_raw_key_agreement(PSA_ALG_ECDH, call->key, sealed->data, AVOW_POINT_SIZE,
                                                secrets.material + sizeof PREFIX - 1, SECRET_SIZE, &(size_t){0});
    const avow_bytes_t points[] = {{sealed->data, AVOW_POINT_SIZE}, {call->point, AVOW_POINT_SIZE}};
    const avow_bytes_t context[] = {{CONTEXT, sizeof CONTEXT}, {CONTEXT, 0}};
    const avow_bytes_t shared = {secrets.shared, SECRET_SIZE};
    if (status == PSA_SUCCESS) {
        status =
            derive((avow_bytes_t){NO_SALT, sizeof NO_SALT}, (avow_bytes_t){secrets.material, sizeof secrets.material},
                   TEXT(KEM "shared_secret"), points, secrets.shared, SECRET_SIZE);
    }
    if (status == PSA_SUCCESS) {
        status = derive(shared, TEXT(SUITE "secret"), TEXT(SUITE "key"), context, secrets.key, KEY_SIZE);
    }
    if (status == PSA_SUCCESS) {
        status = derive(shared, TEXT(SUITE "secret"), TEXT(SUITE "base_nonce"), context, secrets.nonce, NONCE_SIZE);
    }
    psa_key_id_t key = 0;
    if (status == PSA_SUCCESS) {
        psa_key_attributes_t attributes = psa_key_attributes_init();
        psa_set_key_type(&attributes, PSA_KEY_TYPE_AES);
        psa_set_key_usage_flags(&attributes, PSA_KEY_USAGE_DECRYPT);
        psa_set_key_algorithm(&attributes, PSA_ALG_GCM);
        status = psa_import_key(&attributes, secrets.key, KEY_SIZE, &key);
    }
    if (status == PSA_SUCCESS) {
        status =
            psa_aead_decrypt(key, PSA_ALG_GCM, secrets.nonce, NONCE_SIZE, call->challenge, sizeof call->challenge,
                             sealed->data + AVOW_POINT_SIZE, sealed->size - AVOW_POINT_SIZE, plain, capacity, size);
    }
    (void)psa_destroy_key(key);
    wipe(&secrets, sizeof secrets);
    return status;
}
