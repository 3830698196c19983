package bench;

import java.util.Comparator;
import java.util.List;
import java.util.Optional;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.http.HttpStatus;
import org.springframework.http.ResponseEntity;
import org.springframework.jdbc.core.simple.JdbcClient;
import org.springframework.stereotype.Controller;
import org.springframework.stereotype.Repository;
import org.springframework.stereotype.Service;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.ui.Model;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestBody;
import org.springframework.web.bind.annotation.ResponseBody;
import org.springframework.web.bind.annotation.ResponseStatus;

/** The same beans and routes as the wasmboot application has. */
@SpringBootApplication(proxyBeanMethods = false)
public class Bench {
    public record Greeting(String message) {}

    public record Item(long id, String name, long cents) {}

    public record Saying(long id, String words) {}

    public record Order(long item, long cents) {}

    public static void main(String[] arguments) {
        SpringApplication.run(Bench.class, arguments);
    }

    @Controller
    record Routes(Catalog catalog, Checkout checkout) {
        @GetMapping("/text")
        @ResponseBody
        String text() {
            return "Hello, world!";
        }

        @GetMapping("/json")
        @ResponseBody
        Greeting json() {
            return new Greeting(text());
        }

        @GetMapping("/items/{id}")
        ResponseEntity<Item> item(@PathVariable long id) {
            return ResponseEntity.of(catalog.find(id));
        }

        @GetMapping("/sayings")
        String sayings(Model model) {
            model.addAttribute("sayings", catalog.sortedSayings());
            return "sayings";
        }

        @PostMapping("/orders")
        @ResponseBody
        @ResponseStatus(HttpStatus.CREATED)
        Order createOrder(@RequestBody Order order) {
            checkout.place(order);
            return order;
        }
    }

    @Service
    record Catalog(Rows rows) {
        Optional<Item> find(long id) {
            return rows.item(id);
        }

        List<Saying> sortedSayings() {
            return rows.sayings().stream().sorted(Comparator.comparing(Saying::words)).toList();
        }
    }

    @Repository
    static class Rows {
        private final JdbcClient jdbc;

        Rows(JdbcClient jdbc) {
            this.jdbc = jdbc;
        }

        Optional<Item> item(long id) {
            return jdbc.sql("select id, name, cents from items where id = ?")
                    .param(id)
                    .query((row, at) -> new Item(row.getLong(1), row.getString(2), row.getLong(3)))
                    .optional();
        }

        List<Saying> sayings() {
            return jdbc.sql("select id, words from sayings")
                    .query((row, at) -> new Saying(row.getLong(1), row.getString(2)))
                    .list();
        }
    }

    @Service
    static class Checkout {
        private final JdbcClient jdbc;
        private final Payments payments;
        private final Parcels parcels;

        Checkout(JdbcClient jdbc, Payments payments, Parcels parcels) {
            this.jdbc = jdbc;
            this.payments = payments;
            this.parcels = parcels;
        }

        @Transactional
        void place(Order order) {
            long id = jdbc.sql("insert into orders (item) values (?) returning id")
                    .param(order.item())
                    .query((row, at) -> row.getLong(1))
                    .single();
            payments.charge(id, order.cents());
            parcels.book(id, order.item());
        }
    }

    @Service
    record Payments(JdbcClient jdbc) {
        void charge(long order, long cents) {
            jdbc.sql("insert into payments values (?, ?)").params(order, cents).update();
        }
    }

    @Service
    record Parcels(JdbcClient jdbc) {
        void book(long order, long item) {
            jdbc.sql("insert into parcels values (?, ?)").params(order, item).update();
        }
    }
}
