/* Secrets and certificates, which only a trusted device gets. */
#include <string.h>

#include "avow_private.h"

enum { DETAIL_SECRET_NAME = 1 };

psa_status_t avow_secret_request(avow_call_t *call, const avow_bytes_t *nonce, const char *name,
                                 avow_buffer_t *message) {
    const avow_detail_t detail = {DETAIL_SECRET_NAME, AVOW_TEXT, {(const uint8_t *)name, strlen(name)}};
    return avow_call_begin(call, 0, "secret", nonce, &detail, 1, message);
}

psa_status_t avow_secret_answer(avow_call_t *call, psa_key_id_t verifier_key, const avow_bytes_t *message,
                                uint8_t *secret, size_t capacity, size_t *size) {
    avow_bytes_t answer = *message;
    avow_bytes_t sealed;
    *size = 0;
    psa_status_t status = avow_call_answer(call, verifier_key, &answer);
    if (status != PSA_SUCCESS) {
        return status;
    }
    status = avow_answer_bytes(&answer, AVOW_SEALED, &sealed) ? avow_call_open(call, &sealed, secret, capacity, size)
                                                              : PSA_ERROR_INVALID_ARGUMENT;
    avow_call_end(call);
    return status;
}

psa_status_t avow_certificate_request(avow_call_t *call, const avow_bytes_t *nonce, psa_key_id_t key,
                                      avow_buffer_t *message) {
    message->size = 0;
    return key == 0 ? PSA_ERROR_INVALID_HANDLE : avow_call_begin(call, key, "certificate", nonce, NULL, 0, message);
}

psa_status_t avow_certificate_answer(avow_call_t *call, psa_key_id_t verifier_key, const avow_bytes_t *message,
                                     avow_certificate_t *certificate) {
    avow_bytes_t answer = *message;
    const psa_status_t status = avow_call_answer(call, verifier_key, &answer);
    if (status != PSA_SUCCESS) {
        return status;
    }
    avow_call_end(call);
    const bool is_whole = avow_answer_bytes(&answer, AVOW_CREDENTIAL, &certificate->chain) &&
                          avow_answer_number(&answer, AVOW_LIFETIME, &certificate->lifetime_seconds) &&
                          avow_answer_number(&answer, AVOW_INTERVAL, &certificate->interval_ms);
    return is_whole ? PSA_SUCCESS : PSA_ERROR_INVALID_ARGUMENT;
}
