create table lines (text text);
