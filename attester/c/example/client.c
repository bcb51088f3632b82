/*
 * A device's own requests, on libcoap, over plain CoAP. It reads the verifier's key from verifier.hex, and replaces
 * that when the verifier has handed over to another.
 *
 *   avow-example-client IPV4 PORT join CHAIN_FILE   enrols by its certificates in DER, and prints its key for psk.hex
 *   avow-example-client IPV4 PORT secret NAME       prints a secret
 *   avow-example-client IPV4 PORT certificate FILE  writes a certificate in DER, and prints its public key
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

enum {
    LONGEST_CHAIN = 4096,
    LONGEST_SECRET = 16384,
    LONGEST_ANSWER = LONGEST_SECRET + AVOW_SECRET_OVERHEAD,
    TIMEOUT = 60000
};

static coap_context_t *coap;
static coap_session_t *session;
static uint8_t request_buffer[AVOW_REQUEST_OVERHEAD + LONGEST_CHAIN + PSA_INITIAL_ATTEST_MAX_TOKEN_SIZE];
static uint8_t response_buffer[LONGEST_ANSWER], response_code, verifier_point[AVOW_VERIFIER_KEY_SIZE];
static avow_bytes_t response = {response_buffer, 0};
static avow_buffer_t request = {request_buffer, sizeof request_buffer, 0};
static avow_call_t call;
static psa_key_id_t verifier_key;

static void require(psa_status_t status, const char *step) {
    if (status != PSA_SUCCESS) {
        (void)fprintf(stderr, "cannot %s: %d\n", step, (int)status);
        exit(2);
    }
}

static coap_response_t on_response(coap_session_t *from, const coap_pdu_t *sent, const coap_pdu_t *in, coap_mid_t id) {
    (void)from, (void)sent, (void)id;
    avow_bytes_t payload = {response_buffer, 0};
    if (!coap_get_data_large(in, &payload.size, &payload.data, &(size_t){0}, &(size_t){0}) ||
        payload.size > LONGEST_ANSWER) {
        payload = (avow_bytes_t){request_buffer, 0};
    }
    memcpy(response_buffer, payload.data, payload.size);
    response.size = payload.size;
    response_code = (uint8_t)coap_pdu_get_code(in);
    return COAP_RESPONSE_OK;
}

/* Sends a POST, and waits for `response`. It ends the program unless that is a success. */
static void post(const char *path, const uint8_t *payload, size_t size) {
    coap_pdu_t *out = coap_new_pdu(COAP_MESSAGE_CON, COAP_REQUEST_CODE_POST, session);
    coap_add_token(out, 4, (const uint8_t *)&(uint32_t){stand_in_random()});
    coap_add_option(out, COAP_OPTION_URI_PATH, strlen(path), (const uint8_t *)path);
    if (size > 0) {
        coap_add_data_large_request(session, out, size, payload, NULL, NULL);
    }
    response_code = AVOW_NO_RESPONSE;
    response.size = 0;
    coap_send(session, out);
    for (const uint32_t start = stand_in_milliseconds();
         response_code == AVOW_NO_RESPONSE && stand_in_milliseconds() - start < TIMEOUT;) {
        coap_io_process(coap, 1000);
    }
    if (response_code != AVOW_CODE(2, 4)) {
        (void)fprintf(stderr, "/%s refused: %.*s\n", path, (int)response.size, (const char *)response.data);
        exit(1);
    }
}

static void write_file(const char *file, const void *content, size_t size) {
    FILE *output = fopen(file, "wb");
    const bool is_written = output != NULL && fwrite(content, 1, size, output) == size && fclose(output) == 0;
    require(is_written ? PSA_SUCCESS : PSA_ERROR_STORAGE_FAILURE, "write a file");
}

/* After an answer that another key has signed: asks whether ours has handed over, and keeps its successor. */
static bool has_followed_key(psa_status_t status) {
    if (status != PSA_ERROR_INVALID_SIGNATURE) {
        return false;
    }
    uint8_t fingerprint[32];
    char text[2 * sizeof verifier_point + 1];
    require(psa_hash_compute(PSA_ALG_SHA_256, verifier_point, sizeof verifier_point, fingerprint, sizeof fingerprint,
                             &(size_t){0}),
            "hash the key");
    post("key", fingerprint, sizeof fingerprint);
    require(avow_follow_key(verifier_key, &response, verifier_point), "follow the verifier's key");
    (void)psa_destroy_key(verifier_key);
    require(avow_import_verifier_key(verifier_point, &verifier_key), "import the verifier's key");
    avow_to_hex(verifier_point, sizeof verifier_point, text);
    write_file("verifier.hex", text, strlen(text));
    return true;
}

static void join(const char *file) {
    static uint8_t chain[LONGEST_CHAIN];
    FILE *input = fopen(file, "rb");
    require(input == NULL ? PSA_ERROR_DOES_NOT_EXIST : PSA_SUCCESS, "read the chain");
    const avow_bytes_t certificates = {chain, fread(chain, 1, sizeof chain, input)};
    (void)fclose(input);
    avow_membership_t membership;
    psa_status_t status;
    do {
        post("nonce", NULL, 0);
        require(avow_enrol_request(&call, &response, &certificates, NULL, &request), "make the request");
        post("enrol", request.buffer, request.size);
        status = avow_enrol_answer(&call, verifier_key, &response, &membership);
    } while (has_followed_key(status));
    require(status, "use the answer");
    char text[2 * AVOW_PSK_SIZE + 1];
    avow_to_hex(membership.psk, AVOW_PSK_SIZE, text);
    puts(text);
}

static void print_secret(const char *name) {
    static uint8_t secret[LONGEST_SECRET];
    size_t size = 0;
    psa_status_t status;
    do {
        post("nonce", NULL, 0);
        require(avow_secret_request(&call, &response, name, &request), "make the request");
        post("secret", request.buffer, request.size);
        status = avow_secret_answer(&call, verifier_key, &response, secret, sizeof secret, &size);
    } while (has_followed_key(status));
    require(status, "use the answer");
    require(fwrite(secret, 1, size, stdout) == size ? PSA_SUCCESS : PSA_ERROR_STORAGE_FAILURE, "print the secret");
}

static void get_certificate(const char *file) {
    psa_key_attributes_t attributes = psa_key_attributes_init();
    psa_set_key_type(&attributes, PSA_KEY_TYPE_ECC_KEY_PAIR(PSA_ECC_FAMILY_SECP_R1));
    psa_set_key_bits(&attributes, 256);
    psa_set_key_usage_flags(&attributes, PSA_KEY_USAGE_SIGN_HASH);
    psa_set_key_algorithm(&attributes, PSA_ALG_ECDSA(PSA_ALG_SHA_256));
    psa_key_id_t key = 0;
    require(psa_generate_key(&attributes, &key), "make a key");
    avow_certificate_t certificate;
    psa_status_t status;
    do {
        post("nonce", NULL, 0);
        require(avow_certificate_request(&call, &response, key, &request), "make the request");
        post("certificate", request.buffer, request.size);
        status = avow_certificate_answer(&call, verifier_key, &response, &certificate);
    } while (has_followed_key(status));
    require(status, "use the answer");
    write_file(file, certificate.chain.data, certificate.chain.size);
    char text[AVOW_PUBLIC_KEY_TEXT_SIZE];
    require(avow_public_key(key, text, sizeof text), "export the key");
    puts(text);
}

int main(int count, char **arguments) {
    coap_address_t address = {.size = sizeof address.addr.sin, .addr.sin.sin_family = AF_INET};
    const char *name = count == 5 ? arguments[3] : "";
    void (*command)(const char *) = strcmp(name, "join") == 0          ? join
                                    : strcmp(name, "secret") == 0      ? print_secret
                                    : strcmp(name, "certificate") == 0 ? get_certificate
                                                                       : NULL;
    if (command == NULL || inet_pton(AF_INET, arguments[1], &address.addr.sin.sin_addr) != 1) {
        (void)fputs("usage: avow-example-client IPV4 PORT (join CHAIN_FILE | secret NAME | certificate FILE)\n",
                    stderr);
        return 2;
    }
    coap_address_set_port(&address, (uint16_t)strtoul(arguments[2], NULL, 10));
    (void)stand_in_start();
    stand_in_read("verifier.hex", verifier_point, sizeof verifier_point);
    require(avow_import_verifier_key(verifier_point, &verifier_key), "import the verifier's key");
    coap = coap_new_context(NULL);
    coap_context_set_block_mode(coap, COAP_BLOCK_USE_LIBCOAP | COAP_BLOCK_SINGLE_BODY);
    coap_register_response_handler(coap, on_response);
    session = coap_new_client_session(coap, NULL, &address, COAP_PROTO_UDP);
    require(session == NULL ? PSA_ERROR_COMMUNICATION_FAILURE : PSA_SUCCESS, "open a socket");
    command(arguments[4]);
    coap_session_release(session);
    coap_free_context(coap);
    return 0;
}
