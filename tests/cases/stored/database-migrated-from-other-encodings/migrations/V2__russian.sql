insert into words values ('Чай');
