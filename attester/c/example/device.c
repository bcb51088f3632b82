/*
 * A whole device on libcoap, over DTLS. It reads its pre-shared key from psk.hex, and the verifier's from verifier.hex.
 *
 *   avow-example enrol                                 prints its public key, and then a token
 *   avow-example pull IPV4 PORT [BLOCK_SIZE]           answers challenges at that address
 *   avow-example push IPV4 PORT [BLOCK_SIZE [SECONDS]] pushes to the verifier at that address
 */
#define _DEFAULT_SOURCE // NOLINT(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <coap3/coap.h>
#include <psa/initial_attestation.h>

#include "avow.h"
#include "stand_in.h"

static uint8_t buffer[PSA_INITIAL_ATTEST_MAX_TOKEN_SIZE], psk[16];
static avow_identity_t identity;
static avow_responder_t responder;
static avow_pusher_t pusher;
static psa_key_id_t verifier_key;

static int32_t option(const coap_pdu_t *message, coap_option_num_t number, int32_t otherwise) {
    const coap_opt_t *found = coap_check_option(message, number, &(coap_opt_iterator_t){0});
    return found ? (int32_t)coap_decode_var_bytes(coap_opt_value(found), coap_opt_length(found)) : otherwise;
}

static void add_option(coap_pdu_t *message, coap_option_num_t number, int32_t value) {
    uint8_t bytes[4];
    if (value != AVOW_ABSENT) {
        coap_add_option(message, number, coap_encode_var_safe(bytes, sizeof bytes, (unsigned)value), bytes);
    }
}

static avow_bytes_t payload_of(const coap_pdu_t *message) {
    avow_bytes_t payload = {NULL, 0};
    coap_get_data_large(message, &payload.size, &payload.data, &(size_t){0}, &(size_t){0});
    return payload;
}

static void on_challenge(coap_resource_t *resource, coap_session_t *session, const coap_pdu_t *in,
                         const coap_string_t *query, coap_pdu_t *out) {
    (void)resource, (void)session, (void)query;
    const avow_request_t request = {(uint8_t)coap_pdu_get_code(in), payload_of(in),
                                    option(in, COAP_OPTION_BLOCK2, AVOW_ABSENT)};
    avow_response_t response;
    avow_respond(&responder, &request, &response);
    coap_pdu_set_code(out, response.code);
    if (response.etag != NULL) {
        coap_add_option(out, COAP_OPTION_ETAG, AVOW_ETAG_SIZE, response.etag);
    }
    add_option(out, COAP_OPTION_CONTENT_FORMAT, response.content_format);
    add_option(out, COAP_OPTION_MAXAGE, 0);
    add_option(out, COAP_OPTION_BLOCK2, response.block2);
    coap_add_data(out, response.payload.size, response.payload.data);
}

static void pull(coap_context_t *coap, const coap_address_t *address, size_t block_size) {
    avow_responder_init(&responder, buffer, sizeof buffer, block_size);
    /* There is one key, so any identity will do. The verifier's stays the same when an update changes the instance ID.
     */
    coap_context_set_psk2(coap, &(coap_dtls_spsk_t){COAP_DTLS_SPSK_SETUP_VERSION, .psk_info.key = {sizeof psk, psk}});
    coap_resource_t *resource = coap_resource_init(coap_make_str_const("attest"), 0);
    coap_register_handler(resource, COAP_REQUEST_FETCH, on_challenge);
    coap_register_handler(resource, COAP_REQUEST_POST, on_challenge);
    coap_add_resource(coap, resource);
    bool is_open = coap_new_endpoint(coap, address, COAP_PROTO_DTLS) != NULL && puts("listening") >= 0;
    while (is_open) {
        is_open = coap_io_process(coap, COAP_IO_WAIT) >= 0;
    }
}

static coap_response_t on_response(coap_session_t *session, const coap_pdu_t *sent, const coap_pdu_t *in,
                                   coap_mid_t id) {
    (void)session, (void)sent, (void)id;
    const avow_push_response_t response = {(uint8_t)coap_pdu_get_code(in), (uint32_t)option(in, COAP_OPTION_MAXAGE, 0),
                                           payload_of(in)};
    const avow_push_outcome_t outcome =
        avow_pusher_handle(&pusher, stand_in_milliseconds(), stand_in_random(), &response);
    avow_result_t result;
    if (outcome == AVOW_PUSH_REFUSED) {
        printf("refused: %.*s\n", (int)response.payload.size, (const char *)response.payload.data);
    } else if (outcome == AVOW_PUSH_RESULT) {
        const psa_status_t error = avow_check_result(verifier_key, &pusher.token, &response.payload, &result);
        const char *status = result.status == AVOW_TRUSTED   ? "trusted"
                             : result.status == AVOW_WARNING ? "warning"
                                                             : "untrusted";
        error ? printf("a false result: %d\n", (int)error)
              : printf("%s for %u s\n", status, (unsigned)result.lifetime_seconds);
    }
    return COAP_RESPONSE_OK;
}

static void push(coap_context_t *coap, const coap_address_t *address, size_t block_size, uint32_t seconds) {
    uint8_t point[AVOW_VERIFIER_KEY_SIZE];
    stand_in_read("verifier.hex", point, sizeof point);
    bool is_open = avow_import_verifier_key(point, &verifier_key) == PSA_SUCCESS;
    const coap_bin_const_t name = {strlen(identity.dtls_identity), (const uint8_t *)identity.dtls_identity};
    coap_dtls_cpsk_t keys = {COAP_DTLS_CPSK_SETUP_VERSION, .psk_info = {name, {sizeof psk, psk}}};
    coap_session_t *session = NULL;
    coap_register_response_handler(coap, on_response);
    avow_pusher_init(&pusher, buffer, sizeof buffer, seconds * 1000, stand_in_milliseconds(), stand_in_random());
    while (is_open) {
        avow_push_request_t request;
        if (avow_pusher_poll(&pusher, stand_in_milliseconds(), stand_in_random(), &request)) {
            if (session != NULL &&
                (request.needs_new_session || coap_session_get_state(session) == COAP_SESSION_STATE_NONE)) {
                coap_session_disconnected(session, COAP_NACK_NOT_DELIVERABLE);
                coap_session_release(session);
                session = NULL;
            }
            session = session ? session : coap_new_client_session_psk2(coap, NULL, address, COAP_PROTO_DTLS, &keys);
            coap_pdu_t *out = session ? coap_new_pdu(COAP_MESSAGE_CON, COAP_REQUEST_CODE_POST, session) : NULL;
            if (out == NULL) {
                continue; /* To the pusher, this is a request that got no answer. */
            }
            coap_add_token(out, 4, (const uint8_t *)&(uint32_t){stand_in_random()});
            coap_add_option(out, COAP_OPTION_URI_PATH, strlen(request.path), (const uint8_t *)request.path);
            add_option(out, COAP_OPTION_CONTENT_FORMAT, request.content_format);
            if (request.payload.size > 0) {
                add_option(out, COAP_OPTION_BLOCK1,
                           request.payload.size > block_size ? coap_fls((unsigned)block_size) - 5 : AVOW_ABSENT);
                coap_add_data_large_request(session, out, request.payload.size, request.payload.data, NULL, NULL);
            }
            coap_send(session, out);
        }
        is_open = coap_io_process(coap, avow_pusher_delay(&pusher, stand_in_milliseconds()) + 1) >= 0;
    }
}

int main(int count, char **arguments) {
    char text[2 * sizeof buffer + 1];
    const psa_key_id_t key = stand_in_start();
    if (avow_identify(buffer, sizeof buffer, &identity) != PSA_SUCCESS) {
        return 1;
    }
    if (count == 2 && strcmp(arguments[1], "enrol") == 0 && avow_public_key(key, text, sizeof text) == PSA_SUCCESS) {
        puts(text);
        avow_to_hex(identity.token.data, identity.token.size, text);
        return puts(text) < 0;
    }
    coap_address_t address = {.size = sizeof address.addr.sin, .addr.sin.sin_family = AF_INET};
    if (count < 4 || inet_pton(AF_INET, arguments[2], &address.addr.sin.sin_addr) != 1) {
        (void)fputs("usage: avow-example enrol | pull IPV4 PORT [BLOCK_SIZE] | push IPV4 PORT [BLOCK_SIZE [SECONDS]]\n",
                    stderr);
        return 2;
    }
    coap_address_set_port(&address, (uint16_t)strtoul(arguments[3], NULL, 10));
    const size_t block_size = count > 4 ? strtoul(arguments[4], NULL, 10) : 1024;
    stand_in_read("psk.hex", psk, sizeof psk);
    coap_context_t *coap = coap_new_context(NULL);
    coap_context_set_block_mode(coap, COAP_BLOCK_USE_LIBCOAP | COAP_BLOCK_SINGLE_BODY);
    if (strcmp(arguments[1], "push") == 0) {
        push(coap, &address, block_size, count > 5 ? (uint32_t)strtoul(arguments[5], NULL, 10) : 60);
    } else {
        pull(coap, &address, block_size);
    }
    (void)fputs("cannot go on; check the address and the keys\n", stderr);
    coap_free_context(coap);
    return 1;
}
