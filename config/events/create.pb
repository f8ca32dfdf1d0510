
z
Zprojects/demo-afterwrite/databases/(default)/documents/restaurants/luigis/ratings/protobuf
rating€‹Ò»"€‹Ò»