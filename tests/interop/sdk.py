"""Drives sidegate with grafana-api-sdk as it is. Arguments: the root URL, a login and a password."""

import sys

from grafana_api.api import Api
from grafana_api.authentication import Authentication
from grafana_api.model import APIModel, SSOSetting
from grafana_api.sso_settings import SSOSettings

host, login, password = sys.argv[1:]
admin = APIModel(host=host, username=login, password=password)

keys = Authentication(admin)
made = keys.create_api_token("from-sdk", "Admin", 3600)
with_key = APIModel(host=host, token=made["key"])
listed = Authentication(with_key).get_api_tokens()
assert [(key["name"], key["role"]) for key in listed] == [("from-sdk", "Admin")]
assert Api(with_key).call_the_api("/api/org")["headers"]["x-webauth-role"] == "Admin"
keys.delete_api_token(made["id"])
assert keys.get_api_tokens() == []
try:
    Api(with_key).call_the_api("/api/org")
except Exception as refusal:  # noqa: BLE001 (the SDK has no error type of its own)
    print("the deleted key is refused:", repr(refusal))
else:
    sys.exit("the deleted key still works")

sso = SSOSettings(admin)
before = sso.get_sso_settings_by_provider("generic_oauth")
assert before["source"] == "system"
assert "generic_oauth" in [entry["provider"] for entry in sso.get_sso_settings()]
mask = before["settings"]["clientSecret"]
change = SSOSetting("http://127.0.0.1:1/me", "renamed", mask, True, "openid email")
sso.update_sso_settings("generic_oauth", change)
after = sso.get_sso_settings_by_provider("generic_oauth")
assert (after["source"], after["settings"]["clientId"]) == ("database", "renamed")
sso.delete_sso_settings("generic_oauth")
assert sso.get_sso_settings_by_provider("generic_oauth") == before
