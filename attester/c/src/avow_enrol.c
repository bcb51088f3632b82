/* Enrolment by a certificate from the factory. */
#include <string.h>

#include "avow_private.h"

enum { DETAIL_NAME = 2, DETAIL_CHAIN = 4 };

psa_status_t avow_enrol_request(avow_call_t *call, const avow_bytes_t *nonce, const avow_bytes_t *chain,
                                const char *name, avow_buffer_t *message) {
    const avow_detail_t details[] = {
        {DETAIL_NAME, AVOW_TEXT, {(const uint8_t *)name, name == NULL ? 0 : strlen(name)}},
        {DETAIL_CHAIN, AVOW_BYTES, *chain},
    };
    return avow_call_begin(call, 0, "enrol", nonce, details, 2, message);
}

psa_status_t avow_enrol_answer(avow_call_t *call, psa_key_id_t verifier_key, const avow_bytes_t *message,
                               avow_membership_t *membership) {
    avow_bytes_t answer = *message;
    psa_status_t status = avow_call_answer(call, verifier_key, &answer);
    if (status != PSA_SUCCESS) {
        return status;
    }
    avow_bytes_t value;
    size_t size = 0;
    if (!avow_answer_number(&answer, AVOW_INTERVAL, &membership->interval_ms)) {
        status = PSA_ERROR_INVALID_ARGUMENT;
    } else if (!avow_answer_bytes(&answer, AVOW_SEALED, &value)) {
        status = PSA_ERROR_ALREADY_EXISTS;
    } else {
        status = avow_call_open(call, &value, membership->psk, AVOW_PSK_SIZE, &size);
    }
    avow_call_end(call);
    return status == PSA_SUCCESS && size != AVOW_PSK_SIZE ? PSA_ERROR_INVALID_ARGUMENT : status;
}
