create table notes (
    id int not null auto_increment primary key,
    text text,
    created_at text
);
