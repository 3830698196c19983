create table parents (common text);
